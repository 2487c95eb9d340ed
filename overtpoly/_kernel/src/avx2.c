/* The operations, compiled for AVX2. */
#include "kernel.h"

#ifdef __x86_64__
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define LANES 4
#define OPERATIONS avx2_operations
#include "operations.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
