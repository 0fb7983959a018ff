/* With one iteration, `a[1]` is never accessed. */
int n = 1, a[40];

void test(void) {
    for (int i = 0; i < (n & 31); i++) {
        a[i + 2] = 8;
        a[i] = 4;
    }
}
