"""The service that `loopwright run` starts. Its public Python surface is `loopwright.runtime.control`."""
