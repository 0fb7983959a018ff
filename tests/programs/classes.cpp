// std::atomic, std::mutex, constructors, namespaces, inheritance and virtual calls.
#include <atomic>
#include <condition_variable>
#include <mutex>
#include <optional>
namespace store {
struct Base { int id = 3; virtual int weight() const { return id & 7; } };
struct Item : Base { char tag = 'a'; int weight() const override { return 2; } };
Item item;
struct Counter { std::atomic<unsigned> hits; Counter() { hits = 4; } static int limit; } counter;
int Counter::limit = 9;
}
std::mutex guard;
std::atomic<bool> ready{true};
int payload, seen;
store::Base *any = &store::item;

void test_message() {
    if (ready.load(std::memory_order_acquire)) seen = payload;
    std::lock_guard<std::mutex> hold(guard);
    store::item.tag = 'b';
    payload = any->weight() + (store::Counter::limit & 3);
    store::counter.hits.fetch_add(2, std::memory_order_relaxed);
    unsigned expected = 6;
    store::counter.hits.compare_exchange_weak(expected, 1);
}

struct Handle { int fd = 3; ~Handle() { fd = -1; } };
std::optional<Handle> handle{std::in_place};
std::condition_variable changed;

void test_destructor() { handle.reset(); }
void test_wait() {
    std::unique_lock<std::mutex> hold(guard);
    changed.wait(hold, [] { return payload != 0; });
    seen = payload;
    changed.notify_all();
}
