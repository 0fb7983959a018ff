/* While `level` is 6 or more, no element of `bytes` is accessed. */
char bytes[11], key[11], ready = 1, level = 6;

void test(void) {
    for (int round = 0; round < 2; round++)
        for (int i = 0; i < 8; i++) {
            if (!ready)
                ready = 6;
            else if (level < 6)
                bytes[i] ^= key[i + 1];
        }
}
