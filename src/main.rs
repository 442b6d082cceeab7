//! The `epsfs` program.

fn main() -> std::process::ExitCode {
    epsfs::cli::main()
}
