mod crowding;
mod exact;
mod interleavings;
mod programs;
mod property;
mod replayer;
