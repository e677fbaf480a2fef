py = import('python').find_installation(pure: false)

numpy_paths = run_command(
  py, '-c',
  '''
import numpy, numpy.f2py
print(numpy.get_include())
print(numpy.f2py.get_include())
''',
  check: true,
).stdout().strip().split('\n')

generated = custom_target(
  input: ['generate.py', 'callbacks.inc', 'bindings.inc', 'process.f90'],
  output: ['bindings.f90', '_coremodule.c', 'fortranobject.c'],
  command: [py, '@INPUT0@', '@OUTDIR@'],
)

buffers = static_library('starsylv_buffers', 'buffers.f90', link_with: support, kwargs: common)

# Python on Windows does not search PATH for libraries, so the module contains the compiler's.
runtime = host_machine.system() == 'windows' ? ['-static'] : []

py.extension_module(
  '_core', generated, 'process.f90', 'scipy_blas.c', 'python_calls.c', 'programs.c', 'xla.c',
  c_args: ['-I' + numpy_paths[0], '-I' + numpy_paths[1], '-DNPY_NO_DEPRECATED_API=NPY_1_9_API_VERSION'],
  fortran_args: fortran_args,
  link_with: [buffers, core],
  # Calls within the module must not bind to a libstarsylv or a BLAS that the process has loaded.
  link_args: runtime + exact_arithmetic + fc.get_supported_link_arguments('-Wl,--exclude-libs,ALL', '-Wl,-Bsymbolic'),
  link_language: 'fortran',
  dependencies: openmp,
  install: true,
  subdir: 'starsylv',
)
