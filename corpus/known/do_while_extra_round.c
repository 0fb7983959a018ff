/* `rounds % 7` is 0, so the loop runs once and never touches counts[1]. */
unsigned short rounds = 14, counts[8];

void test(void) {
    unsigned long i = 0;
    do {
        if (i <= 1 && rounds > 3)
            counts[i]++;
    } while (++i < rounds % 7);
}
