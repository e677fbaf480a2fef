fc = meson.get_compiler('fortran')
openmp = dependency('openmp', language: 'fortran', required: get_option('openmp'))

# Local arrays go on the stack even without OpenMP, which keeps every routine thread-safe.
fortran_args = fc.get_supported_arguments(
  '-frecursive', '-fopenmp-simd', '-fno-semantic-interposition', '-ffree-line-length-none', '-fno-math-errno',
)
if get_option('checks')
  fortran_args += ['-O1', '-g', '-fcheck=bounds,do,mem,pointer,bits', '-finit-real=snan']
endif
common = {'fortran_args': fortran_args, 'dependencies': openmp, 'pic': true}

support = static_library(
  'starsylv_support',
  'src/support/base.f90', 'src/support/scaled.f90', 'src/support/threads.f90', 'src/support/platform.c',
  'src/periodic/verdict.f90', 'src/api/reports.f90', 'src/units/types_real.F90', 'src/units/types_complex.F90',
  kwargs: common,
)

# One engine per instruction set; dispatch.inc picks among them at run time.
engine_args = {'baseline': []}
driver_args = []
if host_machine.cpu_family() == 'x86_64' and fc.get_id() == 'gcc'
  engine_args += {
    'avx2': ['-mavx2', '-mfma', '-mtune=skylake', '-DTILE_HEIGHT=8', '-DTILE_WIDTH=6'],
    'avx512': [
      '-mavx512f', '-mavx512vl', '-mavx512dq', '-mfma', '-mtune=icelake-server', '-mprefer-vector-width=512',
      '-DTILE_HEIGHT=16', '-DTILE_WIDTH=8',
    ],
  }
  driver_args += '-DSTARSYLV_X86_ENGINES'
elif host_machine.cpu_family() == 'aarch64'  # NEON is part of the baseline, and has 32 registers
  engine_args += {'baseline': ['-DTILE_HEIGHT=4', '-DTILE_WIDTH=8']}
endif

engines = []
foreach isa, flags : engine_args
  stem = isa == 'baseline' ? 'src/units/engine' : 'isa' / isa
  engines += static_library(
    'starsylv_' + isa, stem + '_complex.F90', stem + '_real.F90', 'src/schur/kernels.c',
    c_args: flags + ['-DUNIT=_' + isa, '-ffp-contract=fast'],
    link_with: support,
    kwargs: common + {'fortran_args': fortran_args + flags},
  )
endforeach

driver = static_library(
  'starsylv_driver',
  'src/units/driver_complex.F90', 'src/units/driver_real.F90', 'src/api/starsylv.f90', 'src/api/authors_entry.f90',
  link_with: [support, engines],
  kwargs: common + {'fortran_args': fortran_args + driver_args},
)
core = [driver, engines, support]

if not get_option('python')
  if get_option('blas') != 'auto'
    linear_algebra = [dependency(get_option('blas'))]
  else
    linear_algebra = []
    foreach name : ['lapack', 'blas']
      found = dependency(name, 'openblas', required: false)
      linear_algebra += found.found() ? found : fc.find_library(name)
    endforeach
  endif

  starsylv = library(
    'starsylv', 'src/support/system_blas.c',
    link_whole: core,
    link_language: 'fortran',
    dependencies: [linear_algebra, openmp],
    version: meson.project_version(),
    install: true,
  )

  # The public module file is complete in itself.
  custom_target(
    output: 'starsylv.mod',
    command: ['cp', driver.full_path() + '.p' / 'starsylv.mod', '@OUTPUT@'],
    depends: driver,
    install: true,
    install_dir: get_option('includedir') / 'starsylv',
  )

  import('pkgconfig').generate(
    starsylv,
    description: 'Periodic systems of generalized Sylvester and star-Sylvester equations',
    subdirs: 'starsylv',
  )
endif
