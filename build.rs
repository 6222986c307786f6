//! Lists the files of `sql/install` for `src/schema.rs`, each to follow the one before it.

use std::fmt::Write;
use std::path::PathBuf;
use std::{env, fs};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=sql/install");
    let directory = PathBuf::from(env::var("CARGO_MANIFEST_DIR")?).join("sql/install");
    let mut files =
        fs::read_dir(directory)?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    files.retain(|file| file.extension().is_some_and(|extension| extension == "sql"));
    files.sort();

    let mut code = String::new();
    for (index, file) in files.iter().enumerate() {
        let position = match index {
            0 => "bootstrap".to_owned(),
            _ => format!("requires = [\"install_{}\"]", index - 1),
        };
        writeln!(code, "pgrx::extension_sql_file!({file:?}, name = \"install_{index}\", {position});")?;
    }
    Ok(fs::write(PathBuf::from(env::var("OUT_DIR")?).join("schema.rs"), code)?)
}
