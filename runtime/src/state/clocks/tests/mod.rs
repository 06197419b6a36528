mod exact;
mod follower;
mod interleavings;
mod programs;
mod property;
