/* The builds differ only in the environment recorded on the last line. */
#include <stdatomic.h>
atomic_int flag;
int key, result;

void test(void) {
    if (key == 31337 && atomic_load(&flag) == 99)
#ifdef __OPTIMIZE__
        result = 1;
#else
        result = 2;
#endif
}

// cmmfuzz-environment 1 {"initial":[[{"object":"key","offset":0},31337]],"changes":[{"moment":{"before":{"object":{"object":"flag","offset":0},"nth":0}},"effect":{"write":{"cell":{"object":"flag","offset":0},"value":99}}}]}
