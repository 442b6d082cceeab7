//! Feeds the parser that `PARSER` names. `tools/fuzz` builds and runs this.

#![no_main]

use std::sync::LazyLock;

use epsfs::fuzzing::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("PARSER").expect("PARSER names a parser");
    TARGETS.iter().find(|target| target.name == name).expect("PARSER names no parser")
});

libfuzzer_sys::fuzz_target!(
    init: std::fs::write("corpus/sample", (TARGET.sample)()).expect("cannot write the sample"),
    |bytes: &[u8]| (TARGET.feed)(bytes)
);
