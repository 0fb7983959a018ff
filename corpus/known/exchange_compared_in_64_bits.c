/* The low half of `wanted` is 0, as `word` is, so the swap must succeed. gcc for RISC-V compares all 64 bits. */
unsigned long wanted = 1ul << 32;
int word, seen;

void test(void) { seen = __sync_val_compare_and_swap(&word, wanted, 7); }
