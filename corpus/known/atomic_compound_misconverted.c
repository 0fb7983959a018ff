/* `level` is widened as if it were unsigned, so the shift brings in zeroes. clang does so at -O0 too. */
_Atomic short level = -20;
unsigned steps = 2;

void test(void) { level >>= steps & 7; }
