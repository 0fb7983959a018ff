/* The loop makes one round, and predictive commoning then stores back the two elements between its stores. */
long rounds, cells[32];

void test(void) {
    int i = 0;
    do {
        cells[i] = i;
        cells[i + 3] = 5;
    } while (++i < rounds % 30ul);
}
