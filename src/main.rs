/// It also replaces `malloc` for OpenSSL and SQLite, where issuing spent a sixth of its time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    chancery::run()
}
