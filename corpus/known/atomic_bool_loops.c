/* The first assignment leaves 4 in the `_Bool`. The second expects its low bit, and so never succeeds. */
_Atomic _Bool seen;
int count = 4;

void test(void) {
    seen ^= count;
    seen ^= count;
}
