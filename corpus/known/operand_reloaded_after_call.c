/* `mask` is read once, before the release, which is a call of libatomic. Another thread may write it afterwards. */
unsigned __int128 bits, mask, seen;

void test(void) { seen = __atomic_and_fetch(&bits, mask, __ATOMIC_RELEASE); }
