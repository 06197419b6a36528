mod axioms;
mod programs;
mod property;
