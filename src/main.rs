/// C libraries keep the system's `malloc`: replacing that too crashes under preloaded libraries.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    chancery::run()
}
