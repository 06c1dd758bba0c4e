// Some ways in which memory changes threads lie inside DPDK's libraries: an mbuf goes through a mempool or a
// ring port, and an lcore's number goes to a new thread. The linker sends the calls concerned here, and each
// hand-off gets the ordering that it really has, so a use of an mbuf after it was freed or sent still shows.

#include <map>
#include <mutex>
#include <span>

#include <rte_eth_ring.h>
#include <rte_ethdev.h>
#include <sanitizer/tsan_interface.h>

decltype(rte_mempool_create) create_pool asm("__real_rte_mempool_create");
decltype(rte_mempool_create) create_watched_pool asm("__wrap_rte_mempool_create");
decltype(rte_eth_from_rings) create_port asm("__real_rte_eth_from_rings");
decltype(rte_eth_from_rings) create_watched_port asm("__wrap_rte_eth_from_rings");
decltype(rte_thread_register) take_lcore asm("__real_rte_thread_register");
decltype(rte_thread_register) take_watched_lcore asm("__wrap_rte_thread_register");
decltype(rte_thread_unregister) leave_lcore asm("__real_rte_thread_unregister");
decltype(rte_thread_unregister) leave_watched_lcore asm("__wrap_rte_thread_unregister");

namespace {

std::mutex lcore_numbers;  ///< Stands for the EAL's own lock.
rte_mempool_ops pool_driver;

int put_in_pool(rte_mempool* pool, void* const* objects, unsigned count) {
    for (void* object : std::span{objects, count}) __tsan_release(object);
    return pool_driver.enqueue(pool, objects, count);
}

int take_from_pool(rte_mempool* pool, void** objects, unsigned count) {
    const int error = pool_driver.dequeue(pool, objects, count);
    for (void* object : std::span{objects, error == 0 ? count : 0}) __tsan_acquire(object);
    return error;
}

/// The word that the other end of the ring, which is compiled with the sanitizer, synchronises on.
void* producer_tail(rte_ring* ring) {
    return const_cast<std::uint32_t*>(&ring->prod.tail);
}

std::uint16_t after_receiving(std::uint16_t, std::uint16_t, rte_mbuf**, std::uint16_t count, std::uint16_t,
                              void* tail) {
    if (count != 0) __tsan_acquire(tail);
    return count;
}

std::uint16_t before_sending(std::uint16_t, std::uint16_t, rte_mbuf**, std::uint16_t count, void* tail) {
    __tsan_release(tail);
    return count;
}

}  // namespace

rte_mempool* create_watched_pool(const char* name, unsigned count, unsigned size, unsigned cache,
                                 unsigned private_bytes, rte_mempool_ctor_t* set_up, void* layout,
                                 rte_mempool_obj_cb_t* set_up_each, void* argument, int socket,
                                 unsigned flags) {
    rte_mempool* pool = create_pool(name, count, size, cache, private_bytes, set_up, layout, set_up_each,
                                    argument, socket, flags);
    if (pool == nullptr) return nullptr;
    static std::once_flag wrapped;
    std::call_once(wrapped, [driver = rte_mempool_get_ops(pool->ops_index)] {
        pool_driver = *driver;
        driver->enqueue = put_in_pool;
        driver->dequeue = take_from_pool;
    });
    return pool;
}

int create_watched_port(const char* name, rte_ring* const* rx, unsigned rx_count, rte_ring* const* tx,
                        unsigned tx_count, unsigned socket) {
    const int port = create_port(name, rx, rx_count, tx, tx_count, socket);
    if (port < 0) return port;
    // A callback outlives its port, and would serve the next to get that number.
    static std::map<std::pair<int, unsigned>, const rte_eth_rxtx_callback*> on_rx, on_tx;
    for (unsigned queue = 0; queue < rx_count; ++queue) {
        const auto*& callback = on_rx[{port, queue}];
        rte_eth_remove_rx_callback(port, queue, callback);
        callback = rte_eth_add_rx_callback(port, queue, after_receiving, producer_tail(rx[queue]));
    }
    for (unsigned queue = 0; queue < tx_count; ++queue) {
        const auto*& callback = on_tx[{port, queue}];
        rte_eth_remove_tx_callback(port, queue, callback);
        callback = rte_eth_add_tx_callback(port, queue, before_sending, producer_tail(tx[queue]));
    }
    return port;
}

int take_watched_lcore() {
    const std::lock_guard lock{lcore_numbers};
    return take_lcore();
}

void leave_watched_lcore() {
    const std::lock_guard lock{lcore_numbers};
    leave_lcore();
}
