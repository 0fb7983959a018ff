/* libgcc's outline compare-exchange returns what `ldaxp` has read when the comparison fails. Without a store-exclusive that
   succeeds, the two halves may be of different values. */
#include <stdatomic.h>
_Atomic unsigned __int128 pair = 1;
unsigned __int128 guess, seen;

void test(void) {
    unsigned __int128 expected = guess;
    atomic_compare_exchange_strong(&pair, &expected, 7);
    seen = expected;
}
