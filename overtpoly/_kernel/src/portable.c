/* The operations, compiled for any processor. */
#include "kernel.h"

#define LANES 2
#define OPERATIONS portable_operations
#include "operations.h"
