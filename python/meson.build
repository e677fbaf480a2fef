install_subdir(
  'starsylv',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_directories: '__pycache__',
)
