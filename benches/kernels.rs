//! What GCRA, key extraction, a shard's round and the codec cost, with no server.

use std::time::Duration;

use criterion::{Criterion, Throughput};

/// As in the `weir` program.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(200))
        .measurement_time(Duration::from_millis(800))
        .nresamples(2000)
        .configure_from_args();
    let mut group = criterion.benchmark_group("kernels");
    for (name, runs, mut call) in weir::kernels() {
        group.throughput(Throughput::Elements(runs.into()));
        group.bench_function(name, |bencher| bencher.iter(&mut call));
    }
    group.finish();
    criterion.final_summary();
}
