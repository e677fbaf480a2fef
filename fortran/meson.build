fc = meson.get_compiler('fortran')
foreach compiler : [fc, meson.get_compiler('c')]
  if compiler.get_id() == 'gcc' and compiler.version().version_compare('<10')
    error('starsylv needs GCC 10 or later, but found @0@. Name a newer one in FC and CC.'.format(compiler.version()))
  endif
endforeach
openmp = dependency('openmp', language: 'fortran', required: get_option('openmp'))

# Extra precision and the tests for NaN need IEEE arithmetic. These flags follow the user's, and so undo -ffast-math.
exact_arithmetic = fc.get_supported_arguments('-fno-fast-math', '-fno-unsafe-math-optimizations')

# Local arrays go on the stack even without OpenMP, which keeps every routine thread-safe. Traps are held during a call,
# so the compiler may compute both sides of a choice, without which it cannot vectorize one.
fortran_args = exact_arithmetic + fc.get_supported_arguments(
  '-frecursive', '-fopenmp-simd', '-fno-semantic-interposition', '-fno-math-errno', '-fno-trapping-math',
  '-fprotect-parens', '-fno-stack-arrays', '-fno-allow-store-data-races', '-fno-cx-limited-range',
)
if get_option('checks')
  fortran_args += ['-O1', '-g', '-fcheck=bounds,do,mem,pointer,bits', '-finit-real=snan']
endif
c_args = ['-fno-fast-math', '-fno-math-errno']
common = {'fortran_args': fortran_args, 'dependencies': openmp, 'pic': true}

# Meson does not follow the includes of Fortran files. A digest of them in the flags makes a change rebuild the units.
fs = import('fs')
digests = {}
foreach unit : ['arithmetic', 'driver', 'derived']
  digest = '-DSOURCES=_'
  included = [unit + '.h', 'names.h', 'real.h', 'complex.h'] + (unit == 'arithmetic' ? [] : [unit + '_exports.h'])
  foreach word : fs.read('src/units' / unit + '.h').split('"') + included
    if word.endswith('.inc') or word.endswith('.h')
      fs.read('src/units' / word)  # Meson runs again when a file that it has read changes
      digest += fs.hash('src/units' / word, 'md5').substring(0, 4)
    endif
  endforeach
  digests += {unit: digest}
endforeach

support = static_library(
  'starsylv_support',
  'src/support/base.f90', 'src/support/scaled.f90', 'src/support/observer.f90', 'src/support/tuning.f90',
  'src/support/threads.f90', 'src/support/context.f90', 'src/support/support.f90', 'src/support/platform.c',
  'src/accuracy/verdict.f90', 'src/accuracy/record.f90', 'src/accuracy/decision.f90',
  'src/riccati/finding.f90', 'src/api/reports.f90',
  'src/api/calls.f90', 'src/api/c_status.f90',
  'src/triangular/conjugate_pair.f90', 'src/units/types_real.F90', 'src/units/types_complex.F90',
  kwargs: common + {'fortran_args': fortran_args + ('-DSOURCES=_' + fs.hash('src/triangular/system.inc', 'md5'))},
)

# One unit of arithmetic per instruction set; dispatch.inc picks among them at run time. The preferred width also holds
# for copies, which a wider load would have to wait for.
isa_args = {'baseline': []}
driver_args = [digests['driver']]
if host_machine.cpu_family() == 'x86_64' and fc.get_id() == 'gcc' and get_option('wide_kernels')
  isa_args += {
    'avx2': [
      '-mavx2', '-mfma', '-mtune=skylake', '-mprefer-vector-width=256', '-DVECTOR_LENGTH=4', '-DVECTOR_COUNT=16',
    ],
    'avx512': [
      '-mavx512f', '-mavx512vl', '-mavx512dq', '-mfma', '-mtune=icelake-server', '-mprefer-vector-width=512',
      '-DVECTOR_LENGTH=8', '-DVECTOR_COUNT=32',
    ],
  }
  driver_args += '-DSTARSYLV_X86_KERNELS'
  if host_machine.system() == 'windows'  # GCC does not align the stack for wide vectors there (its bug 54412)
    foreach isa : ['avx2', 'avx512']
      isa_args += {isa: isa_args[isa] + ['-Wa,-muse-unaligned-vector-move', '-fno-asynchronous-unwind-tables']}
    endforeach
  endif
elif host_machine.cpu_family() == 'aarch64'  # NEON is part of the baseline, and has 32 registers
  isa_args += {'baseline': ['-DVECTOR_LENGTH=2', '-DVECTOR_COUNT=32']}
endif

kernels = []
foreach isa, flags : isa_args
  stem = isa == 'baseline' ? 'src/units/baseline' : 'isa' / isa
  kernels += static_library(
    'starsylv_' + isa, stem + '_complex.F90', stem + '_real.F90',
    'src/kernels/gemm.c', 'src/kernels/rotations.c', 'src/kernels/shears.c', 'src/kernels/two_sided.c',
    'src/kernels/reflections.c', 'src/kernels/extended.c', 'src/kernels/leaf.c', 'src/kernels/block_leaf.c',
    'src/kernels/block_cycles.c',
    c_args: c_args + flags + ['-DUNIT=_' + isa, '-ffp-contract=fast'],
    link_with: [support] + (kernels.length() > 0 ? [kernels[0]] : []),
    kwargs: common + {'fortran_args': fortran_args + flags + digests['arithmetic']},
  )
endforeach

driver = static_library(
  'starsylv_driver',
  'src/units/driver_complex.F90', 'src/units/driver_real.F90',
  link_with: [support, kernels],
  kwargs: common + {'fortran_args': fortran_args + driver_args},
)

derived = static_library(
  'starsylv_derived',
  'src/schur/eigenvectors.f90', 'src/units/derived_complex.F90',
  'src/units/derived_real.F90', 'src/api/starsylv.f90', 'src/api/authors_entry.f90',
  link_with: [support, kernels, driver],
  kwargs: common + {'fortran_args': fortran_args + digests['derived']},
)
core = [derived, driver, kernels, support]

if not get_option('python')
  subdir('install')
endif
