/* The source of the memmove reaches past what was cleared, so `a[8]` becomes 49. */
int a[16] = {[12] = 49};

void test(void) {
    __builtin_memset(a, 0, 48);
    __builtin_memmove(a, &a[4], 36);
}
