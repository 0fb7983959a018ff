#include <pthread.h>
#include <stdio.h>
#include <time.h>

/* Calls through a volatile pointer, so that the function stays as it was compiled. */
#define WITNESS_CALL(f) (*({ __typeof__(&f) volatile witness_pointer = &f; witness_pointer; }))
#define WITNESS_GET(flag) __atomic_load_n(&flag, __ATOMIC_RELAXED)
#define WITNESS_SET(flag, value) __atomic_store_n(&flag, value, __ATOMIC_RELAXED)
typedef unsigned long long witness_bits;

static double witness_seconds = 3; /* or the first argument */

static int witness_has_time(void) {
    static double end;
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    if (end == 0)
        end = now.tv_sec + now.tv_nsec / 1e9 + witness_seconds;
    return now.tv_sec + now.tv_nsec / 1e9 < end;
}

static inline witness_bits witness_read(const volatile void *at, int size) {
    witness_bits bits = 0;
    while (size--)
        bits = bits << 8 | ((const volatile unsigned char *)at)[size];
    return bits;
}

static inline void witness_write(volatile void *at, int size, witness_bits bits) {
    for (int i = 0; i < size; i++)
        ((volatile unsigned char *)at)[i] = (unsigned char)(bits >> 8 * i);
}
@DECLARATIONS@

static void witness_set_up(void) {
    @SETUP@
}

/* Puts back what a call may have changed. */
static void witness_reset(void) {
    @RESET@
}
