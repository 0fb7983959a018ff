/* The volatile load has four bytes. clang makes one `orb` of it and the plain store. */
int status = 9;

void test(void) { status = *(volatile int *)&status | 206; }
