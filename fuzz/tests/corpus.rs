//! Replays the corpus: the seeds, which must be accepted, and whatever the fuzzer has found.

use std::fs;
use std::path::Path;

use detprov_fuzz::TARGETS;

#[test]
fn seeds_are_accepted_and_findings_stay_mended() {
    for (name, target) in TARGETS {
        let mut seeds = 0;
        for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(name)).unwrap() {
            let path = entry.unwrap().path();
            println!("{}", path.display());
            let accepted = target(&fs::read(&path).unwrap());
            if path.file_name().unwrap().to_string_lossy().starts_with("seed-") {
                assert!(accepted, "{} is refused", path.display());
                seeds += 1;
            }
        }
        assert!(seeds > 0, "{name} has no seed");
    }
}
