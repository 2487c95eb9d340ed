/* Sharing a job's tasks among threads. A task's result does not depend on who does it. */
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <time.h>

#include "kernel.h"

#define SHARE_NANOSECONDS 40e3 /* a smaller share of a job is not worth waking a thread for */
#define TURN_NANOSECONDS 10e3  /* a thread takes about this much at a time */
#define IDLE_SECONDS 1         /* after which a helper ends, so an idle process has no threads of ours */
#define ALIGNMENT 64           /* of the widest vector */

/* Fresh memory costs a page fault for every 4 kB, so scratch is kept between calls. */
#define KEPT_BLOCKS 64
#ifdef __SANITIZE_ADDRESS__
#define MOST_KEPT_BYTES 0 /* a block that is larger than was asked for would hide an overrun */
#else
#define MOST_KEPT_BYTES (16 << 20)
#endif

static _Atomic(size_t *) kept[KEPT_BLOCKS]; /* a block starts with its size */

static size_t *take_block(size_t bytes) {
    void *block = NULL;
    for (int k = 0; k < KEPT_BLOCKS && !block; k++) block = atomic_exchange(&kept[k], NULL);
    if (block && *(size_t *)block >= bytes) return block;
    free(block);
    if (posix_memalign(&block, ALIGNMENT, ALIGNMENT + bytes)) return NULL;
    *(size_t *)block = bytes;
    return block;
}

static void return_block(size_t *block) {
    if (*block < MOST_KEPT_BYTES + (size_t)1)
        for (int k = 0; k < KEPT_BLOCKS && block; k++) block = atomic_exchange(&kept[k], block);
    free(block);
}

typedef struct {
    const Job *job;
    _Atomic Index next;
    Index last, turn;
} Queue;

static void drain(Queue *queue) {
    size_t *block = take_block(queue->job->scratch);
    if (!block) return;
    for (Index task; (task = atomic_fetch_add(&queue->next, queue->turn)) < queue->last;)
        for (Index end = task + queue->turn; task < end && task < queue->last; task++)
            queue->job->run(queue->job, task, (char *)block + ALIGNMENT);
    return_block(block);
}

/* The helpers serve one queue at a time. Its owner waits only for those that have started on it. */
static struct {
    pthread_mutex_t lock;
    pthread_cond_t work, rest;
    Queue *queue;
    int helpers, wanted, busy;
} pool;

static void *help(void *unused) {
    pthread_mutex_lock(&pool.lock);
    for (;;) {
        struct timespec limit;
        clock_gettime(CLOCK_REALTIME, &limit);
        limit.tv_sec += IDLE_SECONDS;
        while (!pool.wanted && !pthread_cond_timedwait(&pool.work, &pool.lock, &limit)) {}
        if (!pool.wanted) break;
        Queue *queue = pool.queue;
        pool.wanted--, pool.busy++;
        pthread_mutex_unlock(&pool.lock);
        drain(queue);
        pthread_mutex_lock(&pool.lock);
        if (!--pool.busy) pthread_cond_signal(&pool.rest);
    }
    pool.helpers--;
    pthread_mutex_unlock(&pool.lock);
    return unused;
}

/* False if the helpers have another queue. Signals are left to Python's own threads. */
static bool offer(Queue *queue, int helpers) {
    pthread_mutex_lock(&pool.lock);
    bool vacant = !pool.queue;
    if (vacant) {
        pool.queue = queue, pool.wanted = helpers;
        if (pool.helpers < helpers) {
            sigset_t all, before;
            sigfillset(&all);
            pthread_sigmask(SIG_SETMASK, &all, &before);
            for (pthread_t thread; pool.helpers < helpers && !pthread_create(&thread, NULL, help, NULL); pool.helpers++)
                pthread_detach(thread);
            pthread_sigmask(SIG_SETMASK, &before, NULL);
        }
    }
    pthread_mutex_unlock(&pool.lock);
    for (int k = 0; vacant && k < helpers; k++) pthread_cond_signal(&pool.work);
    return vacant;
}

static void withdraw(void) {
    pthread_mutex_lock(&pool.lock);
    pool.wanted = 0;
    while (pool.busy) pthread_cond_wait(&pool.rest, &pool.lock);
    pool.queue = NULL;
    pthread_mutex_unlock(&pool.lock);
}

bool run_tasks(const Job *job, Index first, Index last, int threads) {
    Queue queue = {job, first, last, 1 + (Index)(TURN_NANOSECONDS / job->cost)};
    double shares = fmin(fmin(threads, last - first), (last - first) * job->cost / SHARE_NANOSECONDS);
    bool shared = shares >= 2 && offer(&queue, (int)shares - 1);
    drain(&queue);
    if (shared) withdraw();
    return atomic_load(&queue.next) >= last;
}

/* A forked child has none of its parent's threads, and may have been born with the lock held. */
static void reset_pool(void) {
    memset(&pool, 0, sizeof pool);
    pthread_mutex_init(&pool.lock, NULL);
    pthread_cond_init(&pool.work, NULL);
    pthread_cond_init(&pool.rest, NULL);
}

static void prepare_once(void) {
    reset_pool();
    pthread_atfork(NULL, NULL, reset_pool);
}

void prepare_threads(void) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, prepare_once);
}
