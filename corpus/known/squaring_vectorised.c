/* gcc vectorises the repeated squaring as if it were a product of eight factors, and is left with nothing to do. */
short power = 7;

void test(void) {
    for (int i = 0; i < 8; i++)
        power *= power;
}
