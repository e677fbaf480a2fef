project(
  'starsylv',
  'fortran', 'c',
  version: '0.3.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.1',
  default_options: ['buildtype=release', 'c_std=c11', 'warning_level=0'],
)

subdir('fortran')
if get_option('python')
  subdir('fortran/bindings')
  subdir('python')
endif
