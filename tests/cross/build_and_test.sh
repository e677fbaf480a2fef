#!/usr/bin/env bash
# Builds the Fortran and C library for `windows` or `arm`, and runs its tests under wine or qemu. `./run cross` calls it.
set -euo pipefail
root=$PWD folder=$PWD/build/cross/$1
blas=$folder/blas/scipy_openblas32/lib prefix=$folder/prefix
case $1 in
windows)
    triple=x86_64-w64-mingw32 platform=win_amd64
    runtime=$(dirname "$($triple-gfortran -print-file-name=libgfortran-5.dll)")
    export WINEPREFIX=$folder/wine WINEDEBUG=-all WINEPATH="$prefix/bin;$blas;$runtime;/usr/$triple/lib"
    emulator=(wine)
    ;;
arm)
    triple=aarch64-linux-gnu platform=manylinux2014_aarch64
    emulator=(qemu-aarch64 -L /usr/$triple -E "LD_LIBRARY_PATH=$prefix/lib:$blas")
    ;;
esac

# SciPy's wheels of OpenBLAS serve both platforms. Their routines have a prefix.
[ -d "$blas" ] || pip install --quiet --no-deps --only-binary :all: --platform $platform --target "$folder/blas" scipy-openblas32
# The wheel's own libgfortran needs a zlib that the cross compiler lacks.
[ "$1" != arm ] || ln -sf /usr/$triple/lib/libgfortran.so.5 "$blas"/libgfortran-*
renamed=$(for name in dgemm zgemm zgees zheevd dsyevd; do printf -- '-D%s=scipy_%s ' $name $name; done)
printf 'Name: blas\nDescription: OpenBLAS\nVersion: 0\nLibs: -L%s -lscipy_openblas\n' "$blas" >"$folder/blas.pc"
[ -f "$folder/build/build.ninja" ] || meson setup "$folder/build" --cross-file "tests/cross/$1.ini" --prefix "$prefix" \
    --libdir lib --pkg-config-path "$folder" -Dpython=false -Dblas=blas -Dfortran_args="$renamed" >/dev/null
meson install --quiet -C "$folder/build" >"$folder/install.txt" || { cat "$folder/install.txt"; exit 1; }

# The compiler, the source, and further options. A program passes if that is all it says.
check() {
    "$triple-$1" "$root/$2" "${@:3}" -O1 -I"$prefix/include" -I"$prefix/include/starsylv" -L"$prefix/lib" -lstarsylv -lm \
        -Wl,-rpath-link,"$blas" -o program.exe
    said=$(OMP_NUM_THREADS=2 OPENBLAS_NUM_THREADS=2 "${emulator[@]}" ./program.exe | tr -d '\r')
    echo "$triple $2 ${3:-}: $said"
    [ "$said" = passed ]
}

cd "$folder"
for field in real complex; do
    for source in digits library options wrappers; do
        check gfortran tests/fortran/$source.F90 "-Dscalar=$field(dp)" "-Dfactorization=${field}_factorization"
    done
done
check gcc tests/promises/version_3/client.c
check gcc tests/fortran/economics.c
