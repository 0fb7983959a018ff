# The RISC-V part of the runtime. The rest is in ../runtime.s.

    .option norvc
    .text
    .balign 4
    .globl cmmfuzz_return
cmmfuzz_return:
    ebreak

.macro illegal
    unimp
.endm

# Each function keeps a frame pointer, and has s1 to s8 for its own use.
.macro saved_registers instruction
    \instruction ra, 72(sp)
    \instruction s0, 64(sp)
    .irp number, 1, 2, 3, 4, 5, 6, 7, 8
        \instruction s\number, 64 - 8 * \number(sp)
    .endr
.endm
.macro function name
    .globl \name
    .type \name, @function
\name:
    addi sp, sp, -80
    saved_registers sd
    addi s0, sp, 80
.endm
.macro leave
    saved_registers ld
    addi sp, sp, 80
.endm

# (first, argument, second) calls first(argument), and then jumps to second(argument).
function cmmfuzz_call_then
    mv t1, a0
    mv s1, a1
    mv s2, a2
    mv a0, a1
    jalr t1
    mv a0, s1
    mv t1, s2
    leave
    jr t1
    .size cmmfuzz_call_then, . - cmmfuzz_call_then

# Halves the range as the C library's header does, whose version optimised builds inline.
function cmmfuzz_bsearch
    mv s1, a0                   # the key
    mv s2, a1                   # the array
    mv s3, a2                   # the upper index
    mv s4, a3                   # an element's size
    mv s5, a4                   # the comparison
    li s6, 0                    # the lower index
1:  li s8, 0
    bgeu s6, s3, 3f
    add s7, s6, s3
    srli s7, s7, 1              # the middle index
    mul s8, s7, s4
    add s8, s8, s2              # its element
    mv a0, s1
    mv a1, s8
    jalr s5
    beqz a0, 3f
    bltz a0, 2f
    addi s6, s7, 1
    j 1b
2:  mv s3, s7
    j 1b
3:  mv a0, s8
    leave
    ret
    .size cmmfuzz_bsearch, . - cmmfuzz_bsearch

# A Shell sort.
function cmmfuzz_qsort
    mv s1, a0                   # the array
    mv s2, a1                   # the gap, in elements
    mv s3, a2                   # an element's size
    mv s4, a3                   # the comparison
    mul s5, a1, a2
    add s5, s5, a0              # the array's end
1:  srli s2, s2, 1
    beqz s2, 5f
    mul s6, s2, s3              # the gap in bytes
    add s7, s1, s6              # the element being inserted
2:  bgeu s7, s5, 1b
    mv s8, s7                   # its place so far
3:  mv a1, s8
    sub s8, s8, s6
    blt s8, s1, 4f
    mv a0, s8
    jalr s4
    blez a0, 4f
    mv a0, s8
    add a1, s8, s6
    mv a2, s3
    call __tsan_swap
    j 3b
4:  add s7, s7, s3
    j 2b
5:  leave
    ret
    .size cmmfuzz_qsort, . - cmmfuzz_qsort

# gcc 12 calls these, and none of its libraries has them. Each is an exchange that acquires.
.irp bytes, 1, 2
    .weak __sync_lock_test_and_set_\bytes
    .type __sync_lock_test_and_set_\bytes, @function
__sync_lock_test_and_set_\bytes:
    li a2, 2
    tail __atomic_exchange_\bytes
    .size __sync_lock_test_and_set_\bytes, . - __sync_lock_test_and_set_\bytes
.endr
