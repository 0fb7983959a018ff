/* RISC-V: the misaligned `length` is cut out of an `ld`, which reads the volatile `kind` too. */
volatile struct __attribute__((packed)) { short kind; int length; } header;
int seen;

void test(void) { seen = header.length; }
