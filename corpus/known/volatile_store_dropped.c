/* The volatile store has to be made on both paths, though a plain one overwrites it. */
unsigned word, other;
volatile unsigned port;

void test(void) {
    unsigned seen = port, old = word;
    word = word ? seen : old;
    *(volatile unsigned *)&word &= word + word;
    unsigned moved = old + 7, doubled = word + word;
    word = word ? doubled : moved;
    if (port & 1)
        word = 4;
}
