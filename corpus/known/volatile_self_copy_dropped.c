/* The store may go, but the volatile load must stay. */
int word;

void test(void) { word = *(volatile int *)&word; }
