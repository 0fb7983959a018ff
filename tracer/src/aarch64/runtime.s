// The AArch64 part of the runtime. The rest is in ../runtime.s.

    .text
    .balign 4
    .globl cmmfuzz_return
cmmfuzz_return:
    brk #0

.macro illegal
    udf #0
.endm

// Each function keeps a frame pointer, and has x19 to x26 for its own use.
.macro function name
    .globl \name
    .type \name, @function
\name:
    stp x29, x30, [sp, #-80]!
    mov x29, sp
    stp x19, x20, [sp, #16]
    stp x21, x22, [sp, #32]
    stp x23, x24, [sp, #48]
    stp x25, x26, [sp, #64]
.endm
.macro leave
    ldp x19, x20, [sp, #16]
    ldp x21, x22, [sp, #32]
    ldp x23, x24, [sp, #48]
    ldp x25, x26, [sp, #64]
    ldp x29, x30, [sp], #80
.endm

// (first, argument, second) calls first(argument), and then jumps to second(argument).
function cmmfuzz_call_then
    mov x16, x0
    mov x19, x1
    mov x20, x2
    mov x0, x1
    blr x16
    mov x0, x19
    mov x16, x20
    leave
    br x16
    .size cmmfuzz_call_then, . - cmmfuzz_call_then

// Halves the range as the C library's header does, whose version optimised builds inline.
function cmmfuzz_bsearch
    mov x19, x0                 // the key
    mov x20, x1                 // the array
    mov x21, x2                 // the upper index
    mov x22, x3                 // an element's size
    mov x23, x4                 // the comparison
    mov x24, #0                 // the lower index
1:  mov x26, #0
    cmp x24, x21
    b.hs 3f
    add x25, x24, x21
    lsr x25, x25, #1            // the middle index
    madd x26, x25, x22, x20     // its element
    mov x0, x19
    mov x1, x26
    blr x23
    cmp w0, #0
    b.eq 3f
    b.lt 2f
    add x24, x25, #1
    b 1b
2:  mov x21, x25
    b 1b
3:  mov x0, x26
    leave
    ret
    .size cmmfuzz_bsearch, . - cmmfuzz_bsearch

// A Shell sort.
function cmmfuzz_qsort
    mov x19, x0                 // the array
    mov x20, x1                 // the gap, in elements
    mov x21, x2                 // an element's size
    mov x22, x3                 // the comparison
    madd x23, x1, x2, x0        // the array's end
1:  lsr x20, x20, #1
    cbz x20, 5f
    mul x24, x20, x21           // the gap in bytes
    add x25, x19, x24           // the element being inserted
2:  cmp x25, x23
    b.hs 1b
    mov x26, x25                // its place so far
3:  mov x1, x26
    sub x26, x26, x24
    cmp x26, x19
    b.lt 4f
    mov x0, x26
    blr x22
    cmp w0, #0
    b.le 4f
    mov x0, x26
    add x1, x26, x24
    mov x2, x21
    bl __tsan_swap
    b 3b
4:  add x25, x25, x21
    b 2b
5:  leave
    ret
    .size cmmfuzz_qsort, . - cmmfuzz_qsort
