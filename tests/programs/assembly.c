/* Correct code in the style of an operating system kernel. */
#define READ_ONCE(x) (*(const volatile __typeof__(x) *)&(x))
#define WRITE_ONCE(x, v) (*(volatile __typeof__(x) *)&(x) = (v))
#define barrier() __asm__ __volatile__("" ::: "memory")
#define cpu_relax() __asm__ __volatile__("pause" ::: "memory")
#define smp_mb() __asm__ __volatile__("lock; addl $0,-4(%%rsp)" ::: "memory", "cc")
#define signal_fence(order) __atomic_signal_fence(__ATOMIC_##order)

int flag, other, x, y, got, word, row[40], copy[40];
unsigned sequence, bits;
struct { unsigned a : 3, b : 9; char c; long d; } record, snapshot;
const int limit = 7;
static int hidden;
static _Bool is_set;

static inline int xchg(int *p, int v) { __asm__ volatile("xchgl %0, %1" : "+r"(v), "+m"(*p) : : "memory"); return v; }
static inline int xadd(int *p, int v) { __asm__ volatile("lock; xaddl %0, %1" : "+r"(v), "+m"(*p) : : "memory", "cc"); return v; }
static inline int cmpxchg(int *p, int old, int v) {
  __asm__ volatile("lock; cmpxchgl %2, %1" : "+a"(old), "+m"(*p) : "r"(v) : "memory", "cc");
  return old;
}
static inline int test_and_set(unsigned *p) {
  unsigned char was;
  __asm__ volatile("lock; btsl $3, %0; setc %1" : "+m"(*p), "=qm"(was) : : "memory", "cc");
  return was;
}
static inline int dec_and_test(int *p) {
  __asm__ goto("lock; decl %0; je %l[zero]" : : "m"(*p) : "memory", "cc" : zero);
  return 0;
zero:
  return 1;
}
static inline int load(const int *p) { int v; __asm__ volatile("movl %1, %0" : "=r"(v) : "m"(*p) : "memory"); return v; }
static inline void store(int *p, int v) { __asm__ volatile("movl %1, %0" : "=m"(*p) : "ir"(v) : "memory"); }

void test_seqlock_write(void) { sequence++; barrier(); record.a = x; record.d = y; barrier(); sequence++; }
void test_seqlock_read(void) {
  unsigned start;
  do {
    while ((start = READ_ONCE(sequence)) & 1) cpu_relax();
    barrier();
    snapshot = record;
    barrier();
  } while (READ_ONCE(sequence) != start);
}
void test_spinlock(void) {
  while (xchg(&word, 1)) while (READ_ONCE(word)) cpu_relax();
  x += y;
  barrier();
  WRITE_ONCE(word, 0);
}
void test_cmpxchg_loop(void) { int old; do old = word; while (cmpxchg(&word, old, old | 4) != old); got = old + x; }
void test_counters(void) { got = xadd(&word, 0); if (!test_and_set(&bits)) x++; if (dec_and_test(&other)) y = x; x = 0; }
void test_moves(void) { x = 1; store(&flag, 1); while (!load(&other)) {} got = y; other = 0; }
void test_plain_wait(void) { while (!flag) barrier(); x = y; }
void test_store_buffering(void) { WRITE_ONCE(x, 1); smp_mb(); got = READ_ONCE(y); }
void test_empty_stretches(void) { barrier(); int old = x; x = old + 1; x = old; barrier(); y = y; barrier(); x = 1; x = 1; barrier(); x = 1; }
void test_dead_loads(void) {
  int sum = 0;
  for (int i = 0; i < 30; i++) { int dead = x; (void)dead; barrier(); sum += x; barrier(); }
  for (int i = 0; i < 40; i++) sum += row[i] * 0;
  barrier();
  for (int i = 0; i < 40; i++) sum += row[i];
  barrier();
  got = sum + limit;
}
void test_rounds(void) { for (int i = 0; i < 40; i++) { x = 1; copy[i] = row[i] + y; barrier(); if (flag) x = 1; barrier(); } }
void test_open_operands(void) {
  x = 3;
  __asm__ volatile("" : : "g"(x), "rm"(y) : "memory");
  __asm__ volatile("incl %0" : "+rm"(x) : : "memory", "cc");
  __asm__ volatile("movl %1, %0" : "=rm"(got) : "r"(y) : "memory");
  got = x;
}
void test_no_clobber(void) { x = 1; __asm__ volatile("lock; incl %0" : "+m"(word) : : "cc"); x = 2; __asm__ volatile("nop"); x = 3; }
void test_atomics(void) {
  __atomic_store_n(&word, 1, __ATOMIC_RELAXED);
  barrier();
  __atomic_store_n(&word, 2, __ATOMIC_RELAXED);
  int seen = __atomic_load_n(&flag, __ATOMIC_RELAXED);
  barrier();
  got = seen + flag + __atomic_load_n(&flag, __ATOMIC_ACQUIRE);
}
void test_signal_fences(void) {
  x = 1; signal_fence(SEQ_CST); x = 2; signal_fence(RELEASE); WRITE_ONCE(flag, 1);
  if (READ_ONCE(other)) { signal_fence(ACQUIRE); got = y; }
  got += x; signal_fence(SEQ_CST); got++;
}
struct node { struct node *next; int value; } *head;
void test_publication(void) {
  struct node *first = __builtin_calloc(1, sizeof *first), *second = __builtin_malloc(sizeof *second);
  head = first;
  barrier();
  *second = (struct node){first, x + 1};
  barrier();
  WRITE_ONCE(head, second);
  second->value = 1;
  barrier();
  second->value = 2;
}
void test_statics(void) { hidden = 1; is_set = 1; barrier(); got = hidden; hidden = 2; barrier(); x = is_set; is_set = 0; }
int get_hidden(void) { return hidden + is_set; }
void set_hidden(int value) { hidden = value; is_set = value; }

// The barrier stands after many loads that are all alike.
struct wide { unsigned long first, second, third; } pattern, *copies;
void test_barrier_after_repeated_loads(void) {
    struct wide *block = __builtin_malloc(7 * sizeof *block);
    if (!block) return;
    for (int i = 0; i < 7; i++) block[i] = pattern;
    __asm__ __volatile__("" ::: "memory");
    *(struct wide *volatile *)&copies = block;
}
