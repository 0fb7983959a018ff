/* With -fglobal-isel for x86-64, the seq_cst store is a plain move, which the load may overtake. */
#include <stdatomic.h>
atomic_int mine, theirs;
int seen;

void test(void) { atomic_store(&mine, 1); seen = atomic_load(&theirs); }
