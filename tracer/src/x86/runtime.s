# Linked into every build in place of the C start-up files, ThreadSanitizer's library and libatomic.
# None of the stubs ever runs: the recorder knows them by name and does their work itself.

    .text
    .globl cmmfuzz_return
cmmfuzz_return:
    int3

.macro stub a, b, c, d
    define \a\b\c\d
.endm
.macro define name
    .weak \name
    .type \name, @function
\name:
    ud2
    .size \name, 2
.endm

.irp name, init, func_entry, func_exit, read_range, write_range, vptr_read, vptr_update, memcpy, memmove, memset
    stub __tsan_\name
.endr
# What a made-up pointer to a function leads to.
    stub __tsan_callback
.irp name, ignore_thread_begin, ignore_thread_end, atomic_thread_fence, atomic_signal_fence
    stub __tsan_\name
.endr
.irp name, load, store, exchange, compare_exchange, is_lock_free, feraiseexcept
    stub __atomic_\name
.endr

.macro sized bytes, bits
    .irp access, read, write, volatile_read, volatile_write, read_write
        stub __tsan_, \access, \bytes
        stub __tsan_unaligned_, \access, \bytes
    .endr
    .irp name, load, store, exchange, fetch_add, fetch_sub, fetch_and, fetch_or, fetch_xor, fetch_nand
        stub __tsan_atomic, \bits, _, \name
        stub __atomic_, \name, _, \bytes
    .endr
    .irp name, strong, weak, val
        stub __tsan_atomic, \bits, _compare_exchange_, \name
    .endr
    .irp name, compare_exchange, add_fetch, sub_fetch, and_fetch, or_fetch, xor_fetch, nand_fetch
        stub __atomic_, \name, _, \bytes
    .endr
.endm
    sized 1, 8
    sized 2, 16
    sized 4, 32
    sized 8, 64
    sized 16, 128

.irp name, __tsan_end_thread, __tsan_finish_once, __tsan_swap, __cxa_guard_acquire, __cxa_guard_release, __cxa_guard_abort
    stub \name
.endr

# What calls back into the program has to run, and is traced as the program's own. Each keeps a frame pointer.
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

    .section .rodata
    .weak __dso_handle
    .hidden __dso_handle
__dso_handle:
    .quad 0

# The stacks and the heap. `Arena` divides it.
    .bss
    .balign 4096
    .globl cmmfuzz_arena
    .type cmmfuzz_arena, @object
cmmfuzz_arena:
    .skip 64 << 20
    .size cmmfuzz_arena, 64 << 20

    .globl cmmfuzz_thread_argument
    .type cmmfuzz_thread_argument, @object
cmmfuzz_thread_argument:
    .skip 8
    .size cmmfuzz_thread_argument, 8

# The number of `pthread_key_t`s, and both threads' values for them.
    .globl cmmfuzz_keys
cmmfuzz_keys:
    .skip 8 + 2 * 128 * 8

    .section .note.GNU-stack, "", @progbits
