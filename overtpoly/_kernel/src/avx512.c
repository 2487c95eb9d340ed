/* The operations, compiled for AVX-512. */
#include "kernel.h"

#ifdef __x86_64__
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,avx2,fma")
#endif

#define LANES 8
#define OPERATIONS avx512_operations
#include "operations.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
