/* For AArch64. The builds differ only when the store-exclusive fails, as the last line records. */
int count;

void test(void) {
#ifdef __OPTIMIZE__
    int old = __atomic_load_n(&count, __ATOMIC_RELAXED);
    __atomic_compare_exchange_n(&count, &old, old + 1, 1, __ATOMIC_RELAXED, __ATOMIC_RELAXED);
#else
    __atomic_fetch_add(&count, 1, __ATOMIC_RELAXED);
#endif
}

// cmmfuzz-environment 3 {"initial":[],"changes":[{"moment":{"before":{"object":{"object":"count","offset":0},"nth":0}},"effect":"interrupt"}]}
