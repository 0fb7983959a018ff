/* With `count == 1` the source leaves `cells[1]` to other threads. */
// cmmfuzz-entry stripe
void stripe(short *cells, int count) {
    for (int at = 0; at < (count & 15); at++) {
        cells[at + 2] = 3;
        cells[at] = 5;
    }
}
