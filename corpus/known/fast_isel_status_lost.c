/* With FastISel the store-exclusive's status goes to the zero register, so the exchange may claim a success that it had not. */
int owner, expected, won;

void test(void) { won = __atomic_compare_exchange_n(&owner, &expected, 7, 0, __ATOMIC_ACQUIRE, __ATOMIC_ACQUIRE); }
