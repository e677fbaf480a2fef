# The library for Fortran and C programs, on the system's BLAS.

# Raise this whenever an installed program would need recompiling. tests/promises notices when that is so.
soversion = '2'

is_named = get_option('blas') != 'auto'
linear_algebra = [dependency(is_named ? get_option('blas') : 'openblas', required: is_named)]
if not linear_algebra[0].found()
  linear_algebra = [fc.find_library('lapack'), fc.find_library('blas')]
endif

# The list has gfortran's names, and is for the linkers of ELF systems.
exports = []
if fc.get_id() == 'gcc' and host_machine.system() not in ['darwin', 'windows']
  exports = ['-Wl,--version-script=' + meson.current_source_dir() / 'exports.map']
endif

starsylv = library(
  'starsylv', '../src/support/system_blas.c',
  link_whole: core,
  link_language: 'fortran',
  link_args: exports + exact_arithmetic,
  link_depends: 'exports.map',
  dependencies: [linear_algebra, openmp],
  soversion: soversion,
  install: true,
)
install_headers('../include/starsylv.h')

# gfortran's module files are complete in themselves. Other compilers also read those of the modules used.
foreach unit : fc.get_id() == 'gcc' ? [derived] : [derived, driver, support] + kernels
  meson.add_install_script(
    'sh', '-c', 'to="$MESON_INSTALL_DESTDIR_PREFIX/$3"; mkdir -p "$to" && cp "$1"/$2.mod "$to"', 'sh',
    unit.full_path() + '.p', fc.get_id() == 'gcc' ? 'starsylv' : '*', get_option('includedir') / 'starsylv',
  )
endforeach

import('pkgconfig').generate(
  starsylv,
  description: 'Periodic systems of generalized Sylvester and star-Sylvester equations',
  subdirs: ['.', 'starsylv'],
)

# On Windows a program links to the import library, and the DLL lies in bin.
linked = host_machine.system() == 'windows' ? 'libstarsylv.dll.a' : fs.name(starsylv.full_path())
headers = get_option('includedir')
foreach _ : get_option('libdir').split('/')
  headers = '..' / headers
endforeach
foreach name : ['starsylvConfig.cmake', 'starsylvConfigVersion.cmake']
  configure_file(
    input: name + '.in',
    output: name,
    configuration: {'VERSION': meson.project_version(), 'HEADERS': headers, 'LIBRARY': linked},
    format: 'cmake@',
    install_dir: get_option('libdir') / 'cmake' / 'starsylv',
  )
endforeach
