"""A Gymnasium environment. Importing this package registers it as `Caching-v0`."""

try:
    import gymnasium
except ImportError as error:
    raise ImportError("cacheplan.gym needs Gymnasium: pip install 'cacheplan[gym]'") from error

from cacheplan.gym.environment import CachingEnv

__all__ = ["CachingEnv"]

gymnasium.register("Caching-v0", "cacheplan.gym:CachingEnv")
