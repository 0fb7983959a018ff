/* Padding, unions, long double, zero-width and full-width bit-fields, flexible arrays. */
#include <string.h>
struct padded { char c; long l; short s; unsigned f : 3; } p, q[3];
union either { char c; int i; struct { char x; short y; } s; } u, v;
long double wide = 1.5L, wider;
struct bits { unsigned char whole : 8; unsigned a : 3; unsigned : 0; unsigned b : 5; unsigned c : 27; _Bool d : 1; } bits;
struct flexible { int n; short tail[]; } flexible = {2, {7, 8, 9}};
enum colour { red, green } colour;
_Bool flag;
__int128 big = 3;
double _Complex z = 1;
int n = 3;

void test_padding(void) {
    struct padded local;
    local.c = 1, local.l = n, local.s = 3, local.f = 2;
    p = local;
    q[1] = p;
    memset(&q[2], 0, sizeof q[2]);
    q[2].s = 9;
}
void test_union(void) {
    union either local;
    local.c = (char)n;
    u = local;
    v.s.y = 3;
    v.c = 1;
}
void test_wide(void) { wider = wide * 2; big = big * 3 + flag; z = z + 1; }
void test_bits(void) { bits.whole = 1; bits.a = n; if (flag) bits.b = 2, bits.c = 5; bits.d = colour == green; }
void test_flexible(void) { flexible.tail[2] = flexible.tail[0] + 1; }

/* clang widens the load of `small` over the bytes that only the volatile member has. */
union { short small; volatile unsigned port; } overlaid = {3};
short doubled;
void test_plain_member_beside_a_volatile_one(void) { doubled = overlaid.small + overlaid.small; }
