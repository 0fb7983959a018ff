/* Loops that become masked moves, gathers, scatters and string instructions. */
#include <string.h>
int in[64] = {1, -2, 3, [20] = 9, [63] = 4}, out[64], order[64] = {5, 3, 1, [40] = 60};
double weights[64] = {2}, picked[64];
char bytes[300] = "abc";
struct block { long words[40]; } from = {{1}}, to;

void test_masked(void) { for (int i = 0; i < 64; i++) if (in[i] > 0) out[i] = order[i]; }
void test_gather(void) { for (int i = 0; i < 64; i++) picked[i] = weights[order[i] & 63]; }
void test_scatter(void) { for (int i = 0; i < 64; i++) out[order[i] & 63] = in[i]; }
void test_narrow(void) { for (int i = 0; i < 61; i++) if (in[i] & 1) bytes[i] = (char)in[i]; }
void test_strings(void) { to = from; memset(bytes, 1, sizeof bytes); }
void test_long_gather(void) { for (int k = 0; k < 4; k++) for (int i = 0; i < 64; i++) if (in[order[i] & 63] == 777) out[i] = k; }
