/* C++17 and clang let a compare-exchange acquire only when it fails. This one fails once the other thread has written `reply`. */
int asked, state, reply, before, after;

void test(void) {
    int idle = 0;
    before = reply;
    __atomic_store_n(&asked, 1, __ATOMIC_RELEASE);
    if (!__atomic_compare_exchange_n(&state, &idle, 1, 0, __ATOMIC_RELAXED, __ATOMIC_ACQUIRE))
        after = reply;
}
