mod crowding;
mod exact;
mod follower;
mod interleavings;
mod programs;
mod property;
