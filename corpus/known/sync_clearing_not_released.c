/* AArch64: `and` with 0 becomes an exchange, for which gcc calls `__aarch64_swp4_sync`. That routine serves
   `__sync_lock_test_and_set` and only acquires, so the store of `data` may come after the unlock. */
int data, locked = 1, was;

void test(void) {
    data = 1;
    was = __sync_fetch_and_and(&locked, 0);
}
