/* Defined as written, but not for other values of the globals. */
int index_ = 1, table[4], after[4], count = 2, divisor = 1, shift = 1, big = 1, out;
int *window = table;
float a = 0.1f, b = 0.7f, c = 0.3f, sum;

void test_index(void) { table[index_] = 7; after[0] = 1; }
void test_pointer(void) { for (int i = 0; i < count; i++) window[i] = i + 1; out = after[0]; }
void test_arithmetic(void) { out = (big + 1 > big) + (1 << shift >> shift) + 100 / divisor; }
void test_uninitialised(void) { int x; if (count) x = 1; out = x; }
void test_endless(void) { for (unsigned char i = 0; i != count; i++) out ^= i; }
void test_rounding(void) { sum = a * b + c; }
void test_garbage(void) {
    struct { char c; int i; } padded;
    padded.c = 1, padded.i = count;
    __builtin_memcpy(after, &padded, sizeof padded);
}
