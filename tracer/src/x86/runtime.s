# The x86-64 part of the runtime. The rest is in ../runtime.s.

    .text
    .globl cmmfuzz_return
cmmfuzz_return:
    int3

.macro illegal
    ud2
.endm

# Each function keeps a frame pointer.
.macro function name
    .globl \name
    .type \name, @function
\name:
    push %rbp
    mov %rsp, %rbp
.endm

# (first, argument, second) calls first(argument), and then jumps to second(argument).
function cmmfuzz_call_then
    push %rsi
    push %rdx
    xchg %rdi, %rsi
    call *%rsi
    pop %rax
    pop %rdi
    pop %rbp
    jmp *%rax
    .size cmmfuzz_call_then, . - cmmfuzz_call_then

# Halves the range as the C library's header does, whose version optimised builds inline.
function cmmfuzz_bsearch
    push %rdi                   # -8: the key
    push %rsi                   # -16: the array
    push %rdx                   # -24: the upper index
    push %rcx                   # -32: an element's size
    push %r8                    # -40: the comparison
    push $0                     # -48: the lower index
    sub $16, %rsp               # -56: the middle index, -64: its element
1:  mov -48(%rbp), %rsi
    xor %eax, %eax
    cmp -24(%rbp), %rsi
    jae 3f
    add -24(%rbp), %rsi
    shr %rsi
    mov %rsi, -56(%rbp)
    imul -32(%rbp), %rsi
    add -16(%rbp), %rsi
    mov %rsi, -64(%rbp)
    mov -8(%rbp), %rdi
    mov -40(%rbp), %rax
    call *%rax
    mov -56(%rbp), %rdx
    test %eax, %eax
    mov -64(%rbp), %rax
    je 3f
    js 2f
    inc %rdx
    mov %rdx, -48(%rbp)
    jmp 1b
2:  mov %rdx, -24(%rbp)
    jmp 1b
3:  leave
    ret
    .size cmmfuzz_bsearch, . - cmmfuzz_bsearch

# A Shell sort.
function cmmfuzz_qsort
    push %rdi                   # -8: the array
    push %rsi                   # -16: the gap, in elements
    push %rdx                   # -24: an element's size
    push %rcx                   # -32: the comparison
    imul %rdx, %rsi
    add %rdi, %rsi
    push %rsi                   # -40: the array's end
    sub $24, %rsp               # -48: the gap in bytes, -56: the element being inserted, -64: its place so far
1:  shrq -16(%rbp)
    jz 5f
    mov -16(%rbp), %rax
    imul -24(%rbp), %rax
    mov %rax, -48(%rbp)
    add -8(%rbp), %rax
2:  cmp -40(%rbp), %rax
    jae 1b
    mov %rax, -56(%rbp)
    mov %rax, -64(%rbp)
3:  mov -64(%rbp), %rsi
    mov %rsi, %rdi
    sub -48(%rbp), %rdi
    cmp -8(%rbp), %rdi
    jl 4f
    mov %rdi, -64(%rbp)
    mov -32(%rbp), %rax
    call *%rax
    test %eax, %eax
    jle 4f
    mov -64(%rbp), %rdi
    mov -48(%rbp), %rsi
    add %rdi, %rsi
    mov -24(%rbp), %rdx
    call __tsan_swap
    jmp 3b
4:  mov -56(%rbp), %rax
    add -24(%rbp), %rax
    jmp 2b
5:  leave
    ret
    .size cmmfuzz_qsort, . - cmmfuzz_qsort
