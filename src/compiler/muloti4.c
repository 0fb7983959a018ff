/* Some versions of clang check a signed 128-bit product by calling this, and libgcc does not have it. */
#ifdef __cplusplus
extern "C"
#endif
__int128 __muloti4(__int128 a, __int128 b, int *overflows) {
    unsigned __int128 x = a, y = b, product = x * y, largest = ~(unsigned __int128)0 >> 1;
    if (a < 0) x = -x;
    if (b < 0) y = -y;
    if ((a < 0) != (b < 0)) largest++;
    *overflows = x != 0 && y > largest / x;
    return (__int128)product;
}
