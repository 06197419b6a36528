fn main() {
    println!("cargo:rerun-if-changed=src/counter.c");
    cc::Build::new().file("src/counter.c").compile("counter");
}
