/* AArch64: a `__sync` compare-and-swap that fails is `ldxr; b.ne; dmb ish`, whose load may overtake the `stlr` before it. */
int mine, theirs = 1, wanted = 2, won;

void test(void) {
    __atomic_store_n(&mine, 1, __ATOMIC_SEQ_CST);
    won = __sync_bool_compare_and_swap(&theirs, wanted, 3);
}
