static void @delay(int n) { while (n--) __asm__ volatile("" ::: "memory"); }
static long long @get_bytes(void *at, int n) { long long v = 0; __builtin_memcpy(&v, at, n); return v; }
static void @set_bytes(void *at, int n, long long v) { __builtin_memcpy(at, &v, n); }
static double @now(void) { struct timespec t; clock_gettime(CLOCK_MONOTONIC, &t); return t.tv_sec + t.tv_nsec / 1e9; }
