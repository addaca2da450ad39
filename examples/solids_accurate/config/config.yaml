quality: accurate
